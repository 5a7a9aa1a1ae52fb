"""What radar and sound see of a fabric. Tensors are NumPy arrays with any leading axes."""

from caffe_fem.observables.radar import permittivity, radar_returns, radar_speeds
from caffe_fem.observables.sound import sound_speeds, stiffness

__all__ = ["permittivity", "radar_returns", "radar_speeds", "sound_speeds", "stiffness"]
