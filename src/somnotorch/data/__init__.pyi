from .augment import DropChannels as DropChannels
from .augment import Gain as Gain
from .augment import MaskTime as MaskTime
from .augment import Noise as Noise
from .augment import Sign as Sign
from .windows import Chunks as Chunks
from .windows import Windows as Windows
