# Lightning's callbacks, each under a name of your choice and with a _target_.
{}
