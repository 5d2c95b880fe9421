"""Do its intervals hold?"""
