"""The outer filters, one in each file, and what every estimate uses: priors and diagnostics."""
