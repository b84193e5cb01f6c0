"""H, the slow loop: each pack's share, each module's corridor, and the link's target."""
