"""After a fit: the three smoothers, and the mixture over the parameters' draws."""
