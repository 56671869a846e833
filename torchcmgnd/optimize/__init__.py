"""The damped Newton loop, its linear algebra, and the choice among many problems' ends."""
