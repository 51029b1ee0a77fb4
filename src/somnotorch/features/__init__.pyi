from .cwt import CwtImage as CwtImage
from .distance import DistanceImage as DistanceImage
from .distance import epsilon_distance as epsilon_distance
from .dwt import DwtStatistics as DwtStatistics
from .dwt import dwt_statistics as dwt_statistics
