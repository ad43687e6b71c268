groups:
  - name: skycache
    rules:
      - alert: SkycacheNoCoordinator
        expr: (sum(skycache_coordinator_leading) or vector(0)) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No coordinator is leading"
          description: Nodes go on serving and ferries finish their tours, but nothing is replanned. Check the coordinator and its database.
      - alert: SkycacheNodeLost
        expr: skycache_node_lost == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} has been silent for longer than its timetable explains"
          description: Look for it where it was last seen. If it may have been taken, run skycache revoke.
      - alert: SkycacheAreaUnheard
        expr: skycache_node_report_age_seconds > 3600
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "There is no news of {{ $labels.node }} for over an hour"
          description: Check that a ferry tour includes it, and that the node is switched on.
      - alert: SkycacheControlLost
        expr: skycache_node_flight_overridden == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A pilot or a failsafe has taken control of {{ $labels.node }}"
          description: Read the audit log. When it is safe, skycache fly gives control back.
      - alert: SkycacheBatteryLow
        expr: skycache_node_battery_ratio < 0.2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The battery of {{ $labels.node }} is under 20 %"
          description: If it is still in the air, run skycache return. Otherwise change the battery.
      - alert: SkycacheOrdersRefused
        expr: increase(skycache_node_refused_orders_total[15m]) > 2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} keeps refusing or failing orders"
          description: skycache status gives the reason.
      - alert: SkycacheStoreNotWritable
        expr: skycache_node_store_writable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} cannot write to its disk"
          description: It still serves what it has. Free some space or replace the card, and it recovers by itself.
      - alert: SkycacheMasterMissing
        expr: skycache_missing_masters > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Published files have no master copy"
          description: skycache status names them. The fleet brings back what any node still has; publish the rest again.
      - alert: SkycacheFilesUnreadable
        expr: skycache_node_store_unreadable_files > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} cannot read some of its files"
          description: It keeps them. Check their owner and its card, and it serves them again by itself.
      - alert: SkycacheLibraryFaulty
        expr: skycache_node_library_faulty == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The library of {{ $labels.node }} is missing, empty or unreadable"
          description: It serves all else. Plug in or mount the drive, and it takes it up by itself. skycache check on the node gives the cause.
      - alert: SkycacheContentLeftOut
        expr: skycache_node_left_out_objects > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has no room for all that it should hold"
          description: skycache status says why.
      - alert: SkycacheCorruptSegments
        expr: increase(skycache_node_corrupt_segments_total[1h]) > 5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} keeps finding wrong bytes"
          description: Its card or one of its peers is failing. Run skycache fsck on it.
      - alert: SkycacheRadioFull
        expr: skycache_node_users >= skycache_node_user_limit
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has as many users as its radio can take"
          description: More people may be unable to join. Send a reserve, or fit a better access point.
      - alert: SkycacheUplinkSpent
        expr: skycache_uplink_left_bytes == 0 and skycache_uplink_bytes_total > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has spent its uplink budget"
          description: Misses now wait for a ferry. Raise uplink.budget and reload, if it can be afforded.
      - alert: SkycacheForgedEnvelopes
        expr: delta(skycache_rejected_envelopes[15m]) > 10
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Envelopes with wrong signatures are arriving"
          description: A member is faulty, captured or revoked. Look at which nodes are in reach of this one.
      - alert: SkycachePlanningSlow
        expr: skycache_planning_seconds > 30
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A plan takes over 30 s"
          description: Give the coordinator a faster computer, or withdraw what is no longer needed.
