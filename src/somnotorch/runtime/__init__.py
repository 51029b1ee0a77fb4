"""Devices, processes, files and progress. Nothing here knows about sleep."""
