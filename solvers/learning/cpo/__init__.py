"""`algo=cpo`: constrained policy optimisation over whole episodes, through the decoder."""
