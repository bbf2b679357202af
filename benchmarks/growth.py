def growth():
    return {}
