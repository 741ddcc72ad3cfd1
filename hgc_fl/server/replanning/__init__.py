"""The replanner: when to plan, the planning job itself, and rolling a plan out to the devices."""
