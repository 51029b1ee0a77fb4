"""The network that scores whole nights from whichever channels they have."""
