"""Devices, processes, files, progress and errors. Nothing here knows about sleep."""
