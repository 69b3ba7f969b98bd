"""Any view, by the shear-warp factorisation (Lacroute and Levoy, 1994)."""
