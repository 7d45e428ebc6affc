driver: simulated
