"""Readers of NetCDF files and xarray objects."""
