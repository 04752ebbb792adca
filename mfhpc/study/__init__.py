"""What decides the answer: inputs, models, method and budget, and the study-file reader."""
