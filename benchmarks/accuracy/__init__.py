"""Does it predict well?"""
