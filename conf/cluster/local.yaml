# Starts a Ray on this machine, and stops it afterwards.
address: null
storage: relight
