method: rapid
