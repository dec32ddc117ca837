"""Users' own systematics and estimators: how they are recorded, tried, called and sent to workers."""
