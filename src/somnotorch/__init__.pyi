from . import features as features
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .formats.read import read_recording as read_recording
from .formats.read import read_scoring as read_scoring
from .inference.predictor import load as load
from .recording.signals import Recording as Recording

__version__: str
