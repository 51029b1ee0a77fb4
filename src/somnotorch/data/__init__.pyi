from .windows import Chunks as Chunks
from .windows import Windows as Windows
