name: blocked
