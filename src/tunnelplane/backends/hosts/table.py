"""What is known of a backend's hosts, and so which of them may be dialled. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, Literal

from tunnelplane.config.addresses import Address
from tunnelplane.config.tcp_url import Wanted

# "any" is the answer of a host that has passed a check which looks for no role.
Role = Literal["primary", "replica", "any"]

DIAL_REMEDY: Final = "start the backend, or correct its url at the service"


class HostError(Exception):
    """Why a host cannot be used. Callers see `cause`, so only `detail` may give an address.

    `declined` is set if an external check has worked, and has said no.
    """

    def __init__(self, cause: str, remedy: str, detail: str = "", *, declined: bool = False):
        super().__init__(cause)
        self.cause = cause
        self.remedy = remedy
        self.detail = detail
        self.declined = declined


@dataclass(slots=True, eq=False)
class Host:
    """One host of a backend. It outlives a reload that keeps its address and its check."""

    address: Address | None  # None: the backend's Unix socket
    # Its last answer, until `fall` checks in a row have failed.
    role: Role | None = None
    # It has given that answer `rise` times in a row.
    confirmed: bool = False
    # It was the primary, another has taken over, and it has not been seen as a replica since.
    replaced: bool = False
    checked: bool = False
    answers: int = 0
    failures: int = 0
    check_error: HostError | None = None
    dial_error: HostError | None = None


class HostTable:
    """A backend's hosts, and the rules that choose among them."""

    def __init__(self, hosts: Sequence[Host], wanted: Wanted, fall: int, rise: int) -> None:
        self.hosts = hosts
        self.wanted = wanted
        # The present primary. It stays so while it is silent, until it has a successor.
        self.primary: Host | None = None
        self._in_use: Host | None = None
        self._fall = fall
        self._rise = rise

    @property
    def all_checked(self) -> bool:
        return not self.wanted or all(host.checked for host in self.hosts)

    def candidates(self) -> list[Host]:
        """The hosts to dial, best first. Those whose last dial failed come last."""
        return sorted(self._eligible(), key=lambda host: host.dial_error is not None)

    def note_answer(self, host: Host, role: Role) -> list[Host]:
        """Take a check's answer. Returns the hosts whose tunnels must be reset."""
        changed = role != host.role
        host.answers = 1 if changed else host.answers + 1
        host.confirmed = (
            not host.checked or host.answers >= self._rise or (host.confirmed and not changed)
        )
        host.role, host.checked, host.failures, host.check_error = role, True, 0, None
        if role == "replica":
            host.replaced = False
            if host is self.primary:
                self.primary = None
        is_wrong = changed and self.wanted not in (role, "prefer-replica")
        return [host] * is_wrong + self._elect()

    def note_failure(self, host: Host, error: HostError) -> list[Host]:
        """Take a failed check. Returns the hosts whose tunnels must be reset."""
        host.checked, host.answers, host.check_error = True, 0, error
        host.failures += 1
        if host.failures >= self._fall:
            host.role, host.confirmed = None, False
        # It is all that such a check can say of a replica.
        if error.declined:
            host.replaced = False
        return self._elect()

    def forget_replaced(self) -> None:
        for host in self.hosts:
            host.replaced = False

    def explain(self) -> HostError:
        """Why no host can be reached. Hosts go by their place in the URL."""
        if self.wanted == "primary" and len(self._claimants()) > 1 and not self._eligible():
            cause = f"{len(self._claimants())} hosts claim to be the primary"
            return HostError(cause, "stop all but the right one, or make them its replicas")
        errors = [self._error_of(host) for host in self.hosts]
        causes = [f"host {number}: {error.cause}" for number, error in enumerate(errors, 1)]
        cause = errors[0].cause if len(errors) == 1 else ", ".join(causes)
        if self.wanted not in ("", "any") and not self._eligible():
            cause = f"no {'host' if self.wanted == 'prefer-replica' else self.wanted} ({cause})"
        elif len(errors) > 1:
            cause = f"no host can be used ({cause})"
        return HostError(cause, ", or ".join(list(dict.fromkeys(e.remedy for e in errors))[:2]))

    def _error_of(self, host: Host) -> HostError:
        if host.replaced and host.role:
            remedy = "make the old primary a replica; to trust it again, reload the service"
            return HostError("was replaced as the primary", remedy)
        if host.role and self.wanted not in (host.role, "prefer-replica"):
            remedy = "promote a replica" if host.role == "replica" else "start a replica"
            return HostError(f"is a {host.role}", remedy)
        return host.check_error or host.dial_error or HostError("is being checked", "try again")

    def _eligible(self) -> list[Host]:
        if not self.wanted:
            return list(self.hosts)
        passing = [host for host in self.hosts if host.confirmed]
        if self.wanted == "any":
            # A host that returns may be out of date, so the one in use keeps its place.
            return sorted(passing, key=lambda host: host is not self._in_use)
        primary = [host for host in passing if host is self.primary and not host.replaced]
        replicas = [host for host in passing if host.role == "replica"]
        return {"primary": primary, "replica": replicas}.get(self.wanted, replicas + primary)

    def _claimants(self) -> list[Host]:
        return [host for host in self.hosts if host.role == "primary" and not host.replaced]

    def _elect(self) -> list[Host]:
        """Make the only claimant the primary. Returns the one that it replaces."""
        if not self.all_checked:
            return []
        if self.wanted == "any":
            self._in_use = next(iter(self._eligible()), self._in_use)
        old, claimants = self.primary, self._claimants()
        if len(claimants) != 1 or (new := claimants[0]) is old or new.failures or not new.confirmed:
            return []
        self.primary = new
        if old is None:
            return []
        old.replaced = True
        return [old]
