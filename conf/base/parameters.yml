# Which methods to run: all, one name, or a list such as [mtc, auto].
methods: all

# null runs in this process. `local` starts a Dask cluster on this machine; an address such as
# tcp://host:8786 uses a running one. Both need the `dask` extra.
scheduler: null
