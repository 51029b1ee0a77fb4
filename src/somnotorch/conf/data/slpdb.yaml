name: slpdb
