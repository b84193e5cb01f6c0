"""What the MPC is compared with."""
