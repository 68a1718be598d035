"""Which of a backend's hosts to dial: their roles, their checks and their health."""
