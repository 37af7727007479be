"""Completion methods: one signature, one registry."""
