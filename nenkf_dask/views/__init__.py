"""Summaries and figures. They read datasets, and are shared by the terminal, the report and the dashboard."""
