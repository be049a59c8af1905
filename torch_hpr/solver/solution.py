"""Where ``torch.save`` of the first release recorded these classes. Its files look for them here."""

from ..verdict import RecoveryWarning, Solution, Status

__all__ = ["RecoveryWarning", "Solution", "Status"]
