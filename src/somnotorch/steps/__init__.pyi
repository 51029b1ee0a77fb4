from .cleaning import CancelArtefacts as CancelArtefacts
from .cleaning import SensorFilters as SensorFilters
from .low_pass import LowPass as LowPass
from .marking import MarkCycles as MarkCycles
from .observe import Observe as Observe
from .scaling import RollingScale as RollingScale
from .surroundings import Surroundings as Surroundings
