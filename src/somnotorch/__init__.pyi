from . import data as data
from . import features as features
from . import models as models
from . import steps as steps
from .data.datamodule import SleepDataModule as SleepDataModule
from .data.task import Interface as Interface
from .datasets.discovery import find_records as find_records
from .datasets.record import Record as Record
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .features.base import Features as Features
from .formats.read import read_recording as read_recording
from .formats.read import read_scoring as read_scoring
from .inference.agreement import agreement as agreement
from .inference.loading import load as load
from .inference.prediction import Prediction as Prediction
from .inference.predictor import Predictor as Predictor
from .recording.recording import Recording as Recording
from .recording.scoring import Scoring as Scoring
from .recording.targets import EventTarget as EventTarget
from .runs.results import Run as Run
from .simulation.cohort import simulate as simulate
from .steps.base import Step as Step
from .training.api import evaluate as evaluate
from .training.api import train as train
from .training.extraction import extract_features as extract_features

__version__: str
