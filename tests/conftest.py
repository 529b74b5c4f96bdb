import gc

from hypothesis import settings

gc.set_threshold(50_000)  # transfers in virtual time make millions of objects, and few cycles

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
