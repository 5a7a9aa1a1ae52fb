"""A recorded flow that leaves its fields when it is stopped, so that it can be drilled."""

from caffe_fem.errors import CaffeError
from caffe_fem.flow.snapshot import snapshot_of, with_whole_fabric
from caffe_fem.messages import note
from caffe_fem.results.fields import write_fields
from caffe_fem.results.summary import Outcome
from caffe_fem.runs.recording import RecordedFlow


class InterruptibleFlow(RecordedFlow):
    """Collective."""

    def run(self) -> Outcome:
        outcome = super().run()
        if outcome.status == "interrupted":
            try:
                self._write_reached_state()
            except CaffeError as error:  # the checkpoint is safe, and matters more
                note(f"The interrupted run can be resumed, but not drilled. {error}")
        return outcome

    def _write_reached_state(self) -> None:
        flow, history = self._coupling, self._simulation.history
        if (snapshot := self._snapshot) is None:  # else only the error bars were still to come
            if history:  # the step that was under way is void
                flow.time = history.clock.time
                flow.restore(history.now)
            snapshot = snapshot_of(self._simulation, converged=history is not None)
        snapshot.attributes["interrupted"] = True
        write_fields(self._context.folder, self._comm, with_whole_fabric(snapshot, flow))
