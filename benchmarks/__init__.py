"""Speed, memory and quality of fit, beside a peer in one run. `make bench` runs them all."""
