"""Subdomains that are trained once and placed many times."""
