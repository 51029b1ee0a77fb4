name: challenge2018
target: challenge
