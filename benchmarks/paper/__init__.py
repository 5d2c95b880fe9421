"""Does it give the paper's results?"""
