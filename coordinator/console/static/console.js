// The fleet's side of the console, and the loop that keeps the page current.

import { button, byId, call, duration, element, show, size, table, toast } from './common.js'
import { drawFlights } from './flights.js'
import { drawLibrary } from './library.js'
import { drawMap } from './map.js'

const TONES = { flying: 'good', starting: 'wait', holding: 'wait', returning: 'wait', overridden: 'bad', offline: 'bad' }
const LOW_BATTERY_PERCENT = 30
const TITLE = document.title

const sentence = text => text && `${text[0].toUpperCase()}${text.slice(1)}.`
const due = seconds => seconds < 1 ? 'is due now' : `in about ${duration(seconds)}`

async function command (action, node, proposal) {
  try {
    const { outcomes } = await call('api/command', { action, node, proposal })
    toast(outcomes.map(outcome => `${outcome.node}: ${outcome.text}`).join('\n') || 'There is no aircraft that this applies to.')
  } catch (error) {
    toast(`Not sent: ${error.message}`)
  }
}

function figure (name, text, share, isBad) {
  const fill = element('i')
  fill.style.width = `${Math.round(100 * Math.min(1, share ?? 0))}%`
  return element('div', element('dt', name), element('dd', text, element(isBad ? 'div.bar.bad' : 'div.bar', fill)))
}

function controls (node) {
  if (!node.flight || node.flight.authority === 'off' || node.flight.state === 'watching') return []
  const offer = (action, text) => button('small', text, () => command(action, node.name), `${text}: ${node.name}`)
  const takeBack = () => confirm(`Let the planner fly ${node.name}? It may take off or move at once.`) && command('fly', node.name)
  if (node.paused_by || node.flight.state === 'overridden') return [button('small', 'Fly', takeBack, `Fly: ${node.name}`)]
  return node.flight.airborne ? [offer('hold', 'Hold'), offer('return', 'Return')] : []
}

function nodeCard (node) {
  const { flight } = node
  const battery = flight?.battery_percent ?? null
  const news = node.age_s === null ? 'never heard from' : node.age_s < 2 ? 'live' : `${duration(node.age_s)} ago`
  const head = element('div.head', element('b', node.name), element('small', [node.role, node.area].filter(Boolean).join(' · ')),
    flight && element(`span.tag.${TONES[flight.state] ?? ''}`, flight.state),
    element(node.lost ? 'span.news.tag.bad' : 'small.news', node.lost ? `lost, ${news}` : news), controls(node))
  const figures = node.age_s !== null && element('dl.figures',
    figure('Battery', battery === null ? '–' : `${battery} %`, battery / 100, battery < LOW_BATTERY_PERCENT),
    figure('Storage', `${size(node.used_bytes)} of ${size(node.capacity_bytes)}`, node.used_bytes / node.capacity_bytes),
    figure('Hit ratio', node.hit_ratio === null ? '–' : `${Math.round(100 * node.hit_ratio)} %`, node.hit_ratio),
    figure('Users', `${node.users} of ${node.user_limit}`, node.users / node.user_limit, node.users > node.user_limit))
  const notes = [['overridden', 'offline', 'grounded'].includes(flight?.state) && flight.reason, node.problem, ...node.notes.map(sentence), node.paused_by && `Stopped by ${node.paused_by}`]
  const next = node.next_takeoff_s !== null && element('p.next', `Next takeoff ${due(node.next_takeoff_s)}`, node.needs_battery && ', if its battery has been changed')
  const why = flight?.state === 'returning' && flight.reason && element('p.next', `Coming home: ${flight.reason}`)
  return element('div.card', head, figures, why, next, notes.filter(Boolean).map(note => element('p.problem', note)))
}

function moveCard ({ name, proposal, flight, proposed_tracks: tracks }) {
  const { id, route, reason, gain, schedule } = proposal
  const verb = !route ? 'return' : flight.airborne ? 'change its route' : 'take off'
  const climbs = tracks.flatMap(track => track.map(waypoint => waypoint.altitude_amsl_m - track[0].altitude_amsl_m))
  const height = tracks.length > 0 && ` Up to ${Math.round(Math.max(...climbs))}\u00a0m above its pad.`
  const covers = schedule.length > 0 && element('b', `One approval covers all of the proposed flights (${tracks.length}), again and again. `)
  const link = Object.assign(element('a', 'See the heights'), { href: '#flights' })
  const card = element('div.card.move', element('b', `${name} asks to ${verb}`),
    element('p', sentence(reason), height, gain ? ` Expected to serve ${(100 * gain).toFixed(1)}\u00a0% more of all requests.` : ''),
    tracks.length > 0 && element('p', covers, link),
    element('div.actions', button('primary', 'Approve', () => command('approve', name, id), `Approve: ${name}`), button('', 'Reject', () => command('reject', name, id), `Reject: ${name}`)))
  card.dataset.move = id
  return card
}

// Only the timetable promises a ferry.
function service (area) {
  if (area.next_ferry_s !== null) return `Next ferry ${due(area.next_ferry_s)}`
  return area.reached && area.ferry_period_s === null ? 'Linked to the base' : 'No ferry is due'
}

function drawAreas (areas) {
  const unreached = areas.filter(area => !area.reached && !area.problem && area.next_ferry_s === null).map(area => area.name)
  show(byId('areas'), table(['Community', 'Service'], areas.map(area => [element('bdi', area.name), service(area)]), 'This mission has no communities.'))
  show(byId('problems'), [
    ...areas.filter(area => area.problem).map(area => element('div.card.problem', element('b', element('bdi', area.name)), `: ${area.problem}`)),
    ...unreached.length ? [element('div.card.problem', `No link and no ferry reaches ${unreached.join(', ')}.`)] : []
  ])
}

function drawMasters ({ missing_masters: count, missing, missing_everywhere: lost, unfinished }) {
  const names = missing.join(', ') + (count > missing.length ? ` and ${count - missing.length} more` : '')
  const cure = lost ? `Publish again what no other node has: ${lost} of ${count}.` : 'The fleet is restoring it.'
  const free = name => confirm(`Delete what was uploaded of ${name}? What is published stays.`) && call('api/free', { name }).catch(error => toast(error.message))
  show(byId('masters'), [
    ...count ? [element('div.card.problem', element('b', 'No master copy'), ' of ', element('bdi', names), `. ${cure}`)] : [],
    ...unfinished.map(row => element('div.card', element('b', 'Unfinished upload'), ' of ', element('bdi', row.name), ` on ${row.node}: ${row.files} files, ${size(row.size_bytes)}. `,
      button('small', 'Free', () => free(row.name), `Free: ${row.name}`)))
  ])
}

function drawBatteries (nodes) {
  const waiting = nodes.filter(node => node.needs_battery)
  show(byId('batteries'), waiting.map(node => element('p', element('b', `Change the battery of ${node.name}`), 'It is on its pad, and flies again once that is done.')))
  document.title = waiting.length ? `Change a battery · ${TITLE}` : TITLE
}

function drawFleet (view) {
  byId('summary').textContent = `${view.nodes.length} nodes · ${view.objects} files, ${size(view.size_bytes)}`
  drawBatteries(view.nodes)
  drawAreas(view.areas)
  drawMasters(view)
  show(byId('moves'), view.nodes.filter(node => node.proposal).map(moveCard))
  const aircraftFirst = [...view.nodes].sort((a, b) => !a.flight - !b.flight)
  show(byId('nodes'), view.nodes.length ? aircraftFirst.map(nodeCard) : element('p.card.quiet', 'This fleet has no nodes. Make them with skycache init.'))
  const unmet = view.unmet.slice(0, 10).map(row => [element('bdi', row.name), element('td.fixed', row.askers), element('td.fixed', row.areas.length > 2 ? `${row.areas.length} areas` : row.areas.join(', '))])
  show(byId('unmet'), table(['Asked for', 'Phones', 'Where'], unmet, 'Every request that has been reported was met.'))
}

async function drawAudit () {
  const rows = (await call('api/audit?count=100')).map(entry => [
    element('td.fixed', new Date(1000 * entry.unix_s).toLocaleTimeString([], { hour12: false })),
    [element('b', entry.node), ` ${entry.event}`, entry.reason && `: ${entry.reason}`, element('small', ` · ${entry.who}`)]
  ])
  show(byId('audit'), table(['Heard', 'Event'], rows, 'Nothing has happened yet.'))
}

async function refresh (round) {
  try {
    const view = await call('api/status')
    drawMap(view)
    drawFleet(view)
    drawFlights(view)
    if (round % 3 === 0) await Promise.all([drawLibrary(view), drawAudit()])
    byId('offline').hidden = true
  } catch (error) {
    byId('offline').hidden = false
    console.error(error)
  }
  setTimeout(refresh, 1000, round + 1)
}

byId('hold-all').addEventListener('click', () => command('hold'))
byId('return-all').addEventListener('click', () => confirm('Send every aircraft home?') && command('return'))
byId('sign-out').addEventListener('click', () => call('logout', {}).then(() => location.reload()))
refresh(0)
