# @package _global_
# The raw windows. features=null is the same.
features: null
