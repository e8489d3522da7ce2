// The parts of proto/manager.proto that the page reads. 64-bit numbers are strings.

type Labels = Record<string, string>;

interface Replica {
  name: string;
  node: string;
  mode: string;
  directory: string;
  reason: string;
}

interface Snapshot {
  name: string;
  state: string;
  error: string;
  created?: string;
  actualSize: string;
  labels: Labels;
  parent: string;
  keep: boolean;
}

interface Volume {
  name: string;
  id: string;
  size: string;
  actualSize: string;
  sharedSize: string;
  state: string;
  robustness: string;
  reason: string;
  warnings: string[];
  endpoint: string;
  numberOfReplicas: number;
  backingImage: string;
  dataSource: string;
  cloneMode: string;
  cloneStatus?: {sourceId: string; sourceVolume: string; snapshot: string; state: string; error: string};
  origin?: {trouble: string};
  flatten?: {state: string; error: string};
  cloneDepth: number;
  depth: number;
  headParent: string;
  replicas: Replica[];
  snapshots: Snapshot[];
  labels: Labels;
  created: string;
  deleting: boolean;
}

interface ClusterNode {
  name: string;
  ready: boolean;
  draining: boolean;
  address: string;
  zone: string;
  capacityBytes: string;
  freeBytes: string;
  scheduledBytes: string;
  replicaCount: number;
  orphans: string[];
  reason: string;
}

interface Job {
  id: string;
  kind: string;
  volume: string;
  from: string;
  to: string;
  state: string;
  reason: string;
  bytesDone: string;
  bytesTotal: string;
}

interface VolumeEvent {
  time: string;
  job: string;
  message: string;
  warning: boolean;
}

interface DataMap {
  size: string;
  cellBytes: string;
  dataBytes: string[];
}

// What every view is drawn from.
interface Cluster {
  mayChange: boolean;
  volumes: Volume[];
  jobs: Job[];
  nodes: ClusterNode[];
}

type Child = Node | string | false | undefined | Child[];
