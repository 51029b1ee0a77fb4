from .classifier import WindowClassifier as WindowClassifier
from .networks import Cnn as Cnn
from .networks import Mlp as Mlp
