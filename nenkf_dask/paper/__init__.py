"""``nenkf paper``: every experiment of Scheffler, Ruiz and Pulido (arXiv 1807.10858), and one report of them all."""
