"""Array responses, fading and path loss, for samplers and for objectives."""

from calo.channels.arrays import linear_array, near_field_array, planar_array
from calo.channels.fading import clustered, correlated, rayleigh, rician
from calo.channels.levels import dbm_to_w, from_db, path_loss_db, to_db

__all__ = [
    "clustered",
    "correlated",
    "dbm_to_w",
    "from_db",
    "linear_array",
    "near_field_array",
    "path_loss_db",
    "planar_array",
    "rayleigh",
    "rician",
    "to_db",
]
