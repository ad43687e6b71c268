// The map: relief, fence, communities with their demand, links, routes and drones.
/* global L */

import { byId, element } from './common.js'

const ROLE_COLOURS = { anchor: '#11683a', ferry: '#0a559c', reserve: '#8a5200', ground: '#44525f' }

const FERRY_SIDES = [{ direction: 'left', offset: [-4, 0], className: 'label ferry' }, { direction: 'right', offset: [4, 0], className: 'label ferry' }]
const CLIMB_M = 20
const map = L.map('map', { zoomSnap: 0.25, maxZoom: 21, scrollWheelZoom: false })
const layers = new Map()
let isFitted = false

map.attributionControl.setPrefix(false)
L.control.scale({ imperial: false }).addTo(map)
const { minZoom, maxZoom, credit, relief } = byId('map').dataset
if (maxZoom) {
  const attribution = element('span', credit).innerHTML
  L.tileLayer('/console/tiles/{z}/{x}/{y}', { minNativeZoom: +minZoom, maxNativeZoom: +maxZoom, minZoom: minZoom - 2, maxZoom: 21, attribution }).addTo(map)
}
if (relief) {
  const [south, west, north, east] = JSON.parse(relief)
  L.imageOverlay('/console/relief.png', [[south, west], [north, east]], { pane: 'tilePane', zIndex: 2, opacity: maxZoom ? 0.45 : 1, className: 'relief' }).addTo(map)
}

const placeOf = node => node.flight?.position?.place ?? node.home
const placesOn = track => track.map(waypoint => waypoint.place)

function labelled (layer, text, options) {
  return layer.bindTooltip(element('span', text), { permanent: true, className: 'label', ...options })
}

function zoneLayer (zone) {
  const style = zone.inclusion ? { color: '#44525f', weight: 2, fill: false } : { color: '#a8231b', weight: 1, fillOpacity: 0.18 }
  return zone.polygon ? L.polygon(zone.polygon, style) : L.circle(zone.center, { radius: zone.radius_m, ...style })
}

function proposalLayer (node) {
  const lines = node.proposed_tracks.length ? node.proposed_tracks.map(placesOn) : [[placeOf(node), node.home]]
  const style = { color: '#c25e00', weight: 3, dashArray: '7 7', className: 'proposed' }
  const gain = node.proposal.gain ? ` (+${(100 * node.proposal.gain).toFixed(1)} %)` : ''
  const target = lines.flat().reduce((a, b) => map.distance(a, placeOf(node)) > map.distance(b, placeOf(node)) ? a : b)
  const marker = L.circleMarker(target, { ...style, radius: 12, dashArray: '4 4', fillOpacity: 0, className: '' })
  const text = `${node.name}: ${node.proposal.reason}${gain}`
  // A climb on the spot would write its reason over the drone's own name, so that one shows it when pointed at.
  const permanent = map.distance(target, placeOf(node)) > CLIMB_M
  return L.layerGroup([
    ...lines.map(line => L.polyline(line, style)),
    labelled(marker, text, { permanent, direction: 'right', offset: [12, 0], className: 'label reason' })
  ])
}

// Each is a key that changes when the drawing must, and a way to draw it.
function * drawings (view) {
  for (const zone of view.fence) yield [zone, () => zoneLayer(zone)]
  const busiest = Math.max(1, ...view.areas.map(area => area.requests))
  for (const area of view.areas.filter(area => area.place)) {
    const radius = Math.round(14 + 22 * Math.sqrt(area.requests / busiest))
    const circle = () => L.circleMarker(area.place, { radius, color: '#7b52b3', weight: 1, fillOpacity: 0.18 })
    yield [[area.name, radius], () => labelled(circle(), area.name, { direction: 'bottom', offset: [0, radius - 6], className: 'label area' })]
  }
  const placed = new Map(view.nodes.filter(placeOf).map(node => [node.name, node]))
  for (const node of placed.values()) {
    if (node.track.length) yield [node.track, () => L.polyline(placesOn(node.track), { color: '#0a559c', weight: 3, opacity: 0.8, className: 'track' })]
    if (node.proposal) yield [[node.proposal.id, node.proposed_tracks, placeOf(node)], () => proposalLayer(node)]
    for (const other of node.links.map(link => placed.get(link.node))) {
      const ends = other && [placeOf(node), placeOf(other)].sort()
      if (ends && Math.max(node.age_s, other.age_s) < 150 && ![node, other].some(end => end.role === 'ferry' && end.age_s > 4)) {
        yield [ends, () => L.polyline(ends, { color: '#2e9b5d', weight: 3, opacity: 0.7 })]
      }
    }
  }
  const ferries = view.nodes.filter(node => node.role === 'ferry')
  for (const node of placed.values()) {
    const isOld = node.age_s === null || (node.role === 'ferry' ? node.age_s > 4 : node.lost)
    const style = { radius: 7, color: isOld ? ROLE_COLOURS[node.role] : '#fff', weight: 2, fillColor: isOld ? '#fff' : ROLE_COLOURS[node.role], fillOpacity: 1, pane: 'markerPane' }
    const text = isOld && node.age_s !== null ? `${node.name}, last seen here` : node.name
    const side = node.role === 'ferry' ? FERRY_SIDES[ferries.indexOf(node) % 2] : { direction: 'top', offset: [0, -3] }
    yield [[text, isOld, placeOf(node)], () => labelled(L.circleMarker(placeOf(node), style), text, side)]
  }
}

// A label that would cover a more important one waits until the map is zoomed in.
function thinLabels () {
  const taken = []
  for (const label of new Set(['.ferry', '.area', '.reason', ''].flatMap(kind => [...document.querySelectorAll(`.label${kind}`)]))) {
    if (label.style.opacity === '0') continue // it has been removed, and is fading
    const room = label.getBoundingClientRect()
    const isCrowded = taken.some(other => room.left + 4 < other.right && other.left + 4 < room.right && room.top + 4 < other.bottom && other.top + 4 < room.bottom)
    if (!label.classList.toggle('crowded', isCrowded)) taken.push(room)
  }
}

export function drawMap (view) {
  if (!isFitted) {
    const corners = view.fence.flatMap(zone => zone.polygon ?? Object.values(L.latLng(zone.center).toBounds(2 * zone.radius_m)))
    const places = [...view.areas.map(area => area.place), ...view.nodes.map(placeOf)].filter(Boolean)
    isFitted = places.length + corners.length > 0
    if (isFitted) map.fitBounds([...places, ...corners], { padding: [16, 16], maxZoom: 19, animate: false })
    else map.setView([0, 0], 2)
  }
  const wanted = new Map([...drawings(view)].map(([key, draw]) => [JSON.stringify(key), draw]))
  for (const [key, layer] of layers) {
    if (!wanted.has(key)) layers.delete(key) && layer.remove()
  }
  for (const [key, draw] of wanted) {
    if (!layers.has(key)) layers.set(key, draw().addTo(map))
  }
  thinLabels()
}
