"""The CCA job: its settings, its run, its folder and its command line."""
