import os

K = lambda n, d: float(os.environ.get(n, d))
