def projected(f):
    return {}
