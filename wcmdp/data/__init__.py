"""Logs, tables of states, and model files."""
