method: capacity
