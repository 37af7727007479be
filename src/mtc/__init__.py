"""Multiresolution tensor completion."""
