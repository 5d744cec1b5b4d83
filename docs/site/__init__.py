"""Builds the manual as a site, and keeps the output in its pages true."""
