"""Read a directory whose chain of clusters is broken, as far as the chain goes."""

from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.directory import Directory, Ref
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.store import Store


def readable_part(files: Store, ref: Ref | None) -> Directory | None:
    """Index the clusters in front of the break or the loop. The result is only for reading."""
    extent = ref.node.extent if ref else files.layout.root
    if isinstance(extent, Slots) or (ref and ref.node.damage):
        return None
    chain, seen = Chain(), set()
    for cluster in (cluster for run in files.heap.sound_runs(extent) for cluster in run):
        if cluster in seen or cluster not in files.heap.present:
            break
        seen.add(cluster)
        chain.extend([range(cluster, cluster + 1)])
    if not chain:
        return None
    directory = Directory(
        files.layout.slots(chain, None), files.moves.is_ghost, files.heap.cluster_size
    )
    directory.owner = ref
    return directory
