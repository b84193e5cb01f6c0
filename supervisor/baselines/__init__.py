"""The baselines with which the MPC is compared: fixed packs and the threshold rule."""
