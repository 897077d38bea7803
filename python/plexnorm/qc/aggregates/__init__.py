"""Tables of any size reduced to the few numbers that figures are drawn from."""
