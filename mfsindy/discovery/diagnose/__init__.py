"""Checks of the chosen law give findings, and the findings give the verdict."""
