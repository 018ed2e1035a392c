"""The benchmark behind tools/bench. To add a suite, define a Suite and list it in main.py."""
